"""Statistics of a scene in bounded memory, the same for any chunking."""
