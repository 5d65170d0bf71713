"""From a spiking model to the nodes and edges of NIR."""
