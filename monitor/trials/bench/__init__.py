"""The benchmark: a seeded book on its worst day, replay, and two yardsticks."""
