"""What figures are drawn with: axes, fonts and outlines."""
