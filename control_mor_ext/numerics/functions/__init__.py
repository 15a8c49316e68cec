"""Functions of one variable: approximating, integrating and following them."""
