"""What a fit found: its record, tables and notes, and the fitted model that carries them."""
