"""Steps that one compiled kernel can take at once, each beside its plain torch form."""
