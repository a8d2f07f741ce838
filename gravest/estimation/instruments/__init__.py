"""Make instruments, and test them."""
