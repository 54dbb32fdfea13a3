"""The method: definition, learners, score format, scoring and statistics. No web, no database."""
