"""Real bytes on the links: the codecs' packets, O-RAN's weights, and a link's dimensions."""
