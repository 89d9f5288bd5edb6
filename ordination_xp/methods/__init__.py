"""One short module for each method, and the fits that the methods return."""
