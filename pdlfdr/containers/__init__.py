"""Take flat arrays and families out of a user's container, and put results back."""
