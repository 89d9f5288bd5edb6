"""Reads tables as people save them: bytes to cells, cells to a header and a body, then numbers."""
