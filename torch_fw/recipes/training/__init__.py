"""One run: its loop, optimizer, ranks, folder and curves."""
