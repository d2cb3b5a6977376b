"""The bytes of a frame: header templates, stamping and rewriting."""
