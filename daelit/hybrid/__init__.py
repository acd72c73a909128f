"""Models with switches and events: guards, modes, sliding and impulses."""
