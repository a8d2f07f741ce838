"""Fixed effects whose levels also have slopes, such as a trend for each pair."""
