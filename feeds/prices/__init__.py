"""The current market prices, their explanation, and the quotes that go on to routing."""
