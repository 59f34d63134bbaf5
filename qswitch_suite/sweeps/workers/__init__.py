"""Where cells run, and how far they have got."""
