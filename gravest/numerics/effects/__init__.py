"""The structure of fixed effects: their graph, rank and leverage."""
