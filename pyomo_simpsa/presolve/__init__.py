"""Bounds, scaling, equality elimination and discrete encodings."""
