"""What held-out labelled rows tell: the noise, the shares of the models, and the size of the errors."""
