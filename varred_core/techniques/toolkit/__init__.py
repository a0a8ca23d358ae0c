"""What techniques share: tools that a third party's plugin has too."""
