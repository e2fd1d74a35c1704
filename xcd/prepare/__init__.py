"""Steps that make two dates comparable."""
