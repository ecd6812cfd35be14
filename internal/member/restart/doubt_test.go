package restart_test

import "testing"

func TestMemberInDoubtKeepsOut(t *testing.T) {
	play(t, 3, 1, `
		doubts
		gap 256
		from 2 proposes 0 1@256 3@5
		from 3 gap=5 proposes 0 1@256 3@5
		is waiting
		admin w1=3                            # a waiver for another member is no aid
		trusts
		from 2 w1=3 latched 0 1@256
		doubts
		is waiting
		trusts
		is signed 0 1@256
	`)
}

func TestLatchInAnOldFolderIsNotSigned(t *testing.T) {
	play(t, 3, 1, latched+`
		crash
		doubts
		from 2 latched 0 1@256 3@5
		from 3 gap=5 latched 0 1@256 3@5
		is latched                            # and shows it to nobody
		trusts
		is signed 0 1@256 3@5
	`)
}

func TestMemberInDoubtCannotSayThatItHasNotSigned(t *testing.T) {
	play(t, 3, 1, latched+`
		admin w1=3
		from 2 doubted w1=3
		is reviewing 0 1@256 3@5
		from 2 w1=3
		is proposing 0 1@256
	`)
}

func TestEmptiedMemberFinishesTheRestartThatLeftItOut(t *testing.T) {
	play(t, 3, 3, `
		doubts
		gap 256
		from 1 gap=5 w1=3 signed:w1=3 0 1@5
		is waiting                            # the admins have not called on it
		admin w2=2
		from 1 gap=5 w2=2 signed:w1=3 0 1@5
		is signed 0 1@5
		completes
	`)
}
