"""The mathematics, in the pure Array API: no labels, no pandas, and the same code on every backend.

Three conventions hold throughout.

- Shapes never depend on values. An aliased variable or an axis that the data lack is a column of
  zeros, and an empty site has weight 0.
- Rows are multiplied by √weight, which turns a weighted regression into an ordinary one.
- A `template` is an array whose backend, device and dtype a new array copies.

To follow a CCA, read `weighting`, `table`, `projection`, `decomposition` and `solution`, in order.
"""
