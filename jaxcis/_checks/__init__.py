"""Look at a call and its model before any path is drawn."""
