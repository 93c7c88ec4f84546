package launch

// Kill ends the server without the work of a clean stop, and waits for that.
func (s *Server) Kill() {
	_ = s.process.Kill() // It may have exited.
	<-s.exited
}
