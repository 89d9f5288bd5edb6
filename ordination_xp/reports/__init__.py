"""The results of a run as text, tables, figures and one HTML page."""
