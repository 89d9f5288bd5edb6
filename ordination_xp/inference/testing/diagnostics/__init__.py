"""What can make a test mislead, and the warnings that say so: one module for each cause."""
