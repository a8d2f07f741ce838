"""Any constant-elasticity spatial model (Bamba)."""
