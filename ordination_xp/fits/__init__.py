"""What the methods return: immutable results that label their tables and print a summary."""
