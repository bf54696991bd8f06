"""Run folders: recording, resuming, reopening and exporting."""
