package member

import (
	"errors"
	"fmt"

	"ssrd/internal/blockdev"
)

type remote struct {
	blockdev.Device
	endpoint string
}

func openRemote(uri string, _ Options) (blockdev.Device, error) {
	return nil, fmt.Errorf("%s: %w", uri, errors.ErrUnsupported)
}
