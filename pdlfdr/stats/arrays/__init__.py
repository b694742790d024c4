"""Many families end to end in one array: their order, ranks and sums."""
