"""Pictures of fields, and the figures, charts and films made of them. They need no display."""
