"""The one graph type, and the builders of L, G, C, H, HCLG and training graphs."""
