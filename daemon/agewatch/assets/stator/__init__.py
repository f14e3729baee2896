"""Water-cooled generator stators: which bars are wet, and when they will be faulty."""
