"""The optional parts of the blocks: costs that are not linear, selling, contracts, and the sizes of big Ms."""
