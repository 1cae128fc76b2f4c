"""Images and maps against their truths."""
