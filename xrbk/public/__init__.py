"""What users hold and call. Import the names from `xrbk`, not from here."""
