"""What touches the machine around a computation: files and progress bars."""
