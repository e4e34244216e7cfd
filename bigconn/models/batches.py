BRAIN = "brain"
