"""Pure Array API mathematics: no labels, no pandas, and no question of which backend it has.

Shapes never depend on values. A direction that the data lack is a column of zeros.
"""
