"""Saving and loading results, and opening what earlier releases stored."""
