"""Running the emulator: rounds of calls, each of which is a small sweep."""
