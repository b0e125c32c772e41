"""What every layer shares: checks of arguments, text, tables and safe writing of files."""
