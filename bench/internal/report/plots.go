package report

func (r Report) savePlots(dir string) error { return nil }
