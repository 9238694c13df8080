"""Programs over dense data, whose Hessians are weighted Gram matrices; see `symbolic/products/lifting.py`."""
