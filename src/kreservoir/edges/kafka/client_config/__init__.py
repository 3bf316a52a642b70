"""Client properties: which a user may set, and how Java's files and MSK's login become librdkafka's."""
