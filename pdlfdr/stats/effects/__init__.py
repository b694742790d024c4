"""The distribution of true effects, and what it says of signs, sizes and replication."""
