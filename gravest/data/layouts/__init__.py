"""How agencies lay flows out: margins, years across the columns, labels and marks."""
