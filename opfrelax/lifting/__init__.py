"""Liftings: ways to replace y yᴴ by small positive semidefinite blocks."""
