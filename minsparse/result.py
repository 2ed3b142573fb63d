"""The result of a solve, and the record that stores it."""
