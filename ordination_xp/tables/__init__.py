"""From files, frames, labels and formulas to checked arrays, and from arrays back to frames."""
