"""One short module for each method. `pipeline` has the steps that most of them share."""
