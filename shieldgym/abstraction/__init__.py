"""From a simulator to transitions between cells, by samples or by proof."""
