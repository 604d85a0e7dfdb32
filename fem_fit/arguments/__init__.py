"""What users pass to `fit`, as the objects that the package works with."""
