"""Variables, and their values to and from search coordinates. No search happens here."""
