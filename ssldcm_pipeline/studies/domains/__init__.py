"""Hotel, airline and own studies: one object each, so that nothing else asks which it is."""
