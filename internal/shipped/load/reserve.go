package load

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// MaxReservations limits Reserve, which sends a command for each.
const MaxReservations = 100_000

// Reserve puts Terms on the filters of the groups 0 to count-1, over MQTT, and
// calls progress with the number done. Whether or not it fails, the caller
// must call release, which removes all that may have been made.
func Reserve(ctx context.Context, c Config, count int, progress func(done int)) (release func() error, err error) {
	if count > MaxReservations {
		return func() error { return nil }, fmt.Errorf("%d reservations are asked for; the limit is %d", count,
			MaxReservations)
	}
	made := make([]bool, count)
	var done atomic.Int64
	err = eachGroup(ctx, c.Target, count, func(client *Client, group int) error {
		err := client.Command("!RESERVE/" + c.Filter(group) + Terms)
		// Without an answer it is unknown whether the command took effect.
		_, refused := errors.AsType[refusal](err)
		made[group] = client.replies && !refused
		progress(int(done.Add(1)))
		return err
	})
	return func() error {
		var groups []int
		for group, reserved := range made {
			if reserved {
				groups = append(groups, group)
			}
		}
		err := eachGroup(context.WithoutCancel(ctx), c.Target, len(groups), func(client *Client, i int) error {
			return client.Command("!RESERVE/" + c.Filter(groups[i]) + "{}")
		})
		if err != nil {
			return fmt.Errorf("reservations under %s/ may be left on the broker: %w", c.Prefix, err)
		}
		return nil
	}, err
}

// eachGroup calls do with the numbers below count, on several connections.
func eachGroup(ctx context.Context, t Target, count int, do func(*Client, int) error) error {
	prefix := clientPrefix()
	workers, ctx := errgroup.WithContext(ctx)
	for worker := range min(dialers, count) {
		workers.Go(func() error {
			client, err := Dial(ctx, t, prefix+"c"+strconv.Itoa(worker))
			if err != nil {
				return err
			}
			defer client.Close()
			for i := worker; i < count && ctx.Err() == nil; i += dialers {
				if err := do(client, i); err != nil {
					return err
				}
			}
			return context.Cause(ctx)
		})
	}
	return workers.Wait()
}
