package cli

import (
	"fmt"
	"io"

	"github.com/sirupsen/logrus"
)

// Logger returns a logger for long-running work that keeps to the same rules.
func (u *UI) Logger() *logrus.Logger {
	logger := logrus.New()
	logger.SetOutput(io.Discard)
	logger.AddHook(logHook{u})
	return logger
}

type logHook struct{ ui *UI }

func (logHook) Levels() []logrus.Level { return logrus.AllLevels }

func (h logHook) Fire(entry *logrus.Entry) error {
	kind, message := "", entry.Message
	if entry.Level <= logrus.WarnLevel {
		kind = entry.Level.String() + ": "
	}
	if cause, ok := entry.Data[logrus.ErrorKey]; ok {
		message = fmt.Sprintf("%s: %v", message, cause)
	}
	h.ui.say(kind, message)
	return nil
}
