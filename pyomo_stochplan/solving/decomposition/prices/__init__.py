"""The prices of the shared rows, with the bound and the quantities that follow from them."""
